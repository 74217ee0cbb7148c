"""What the experiments share: data, dense references, methods, timing and plots."""
