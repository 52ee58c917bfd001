"""What the files of a run hold."""
