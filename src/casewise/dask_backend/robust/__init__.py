"""The robust null on partitions: a clean fit that starts from a sample, and a tail from bins."""
