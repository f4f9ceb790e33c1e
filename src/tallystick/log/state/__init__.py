"""What a log keeps beside its entries."""
