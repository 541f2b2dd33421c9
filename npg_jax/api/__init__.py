"""What Python users call. Whatever a command can do, these can."""
