"""Named factors, ask and tell, storage, and running on an executor."""
