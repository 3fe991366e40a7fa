"""What every long call needs: threads, memory, seeds, progress, checkpoints, executors."""
