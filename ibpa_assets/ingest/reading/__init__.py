"""From one file as its user has it to typed rows, each with its line and any problem."""
