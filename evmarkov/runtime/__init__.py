"""What any computation needs of the machine: memory and thread limits, progress, atomic files and workers."""
