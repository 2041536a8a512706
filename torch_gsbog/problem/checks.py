from torch_gsbog.checks import *  # noqa: F403
