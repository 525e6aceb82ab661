"""What any stage needs of the machine: devices, batches, threads, progress and safe files."""
