"""The Lightning side: the module, its data, its trainer and its checkpoints."""
