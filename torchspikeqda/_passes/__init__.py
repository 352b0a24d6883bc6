"""Reading a loader's batches, running a model over them, and recording what enters the head."""
