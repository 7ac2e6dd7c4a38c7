"""The parts of the `lpball-attack` command. None of them is public."""
