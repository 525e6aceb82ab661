"""What any stage needs of the machine: devices, batches, threads, timing, progress and safe files."""
