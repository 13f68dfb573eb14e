"""Many instances, in chunks, over all devices."""
