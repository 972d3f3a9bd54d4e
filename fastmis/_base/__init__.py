"""What every layer uses: checks of input, memory, extras, warnings and progress."""
