"""What belongs to the whole process: its threads and Ctrl-C."""
