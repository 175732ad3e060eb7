"""What every package shares: files of arrays, kernels, random streams, tasks, text and display."""
