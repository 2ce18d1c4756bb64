"""What every kernel may use: status codes, interrupts, memory, sorting and pooling."""
