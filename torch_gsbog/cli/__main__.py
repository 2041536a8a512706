import sys

from torch_gsbog.cli import main

sys.exit(main())
