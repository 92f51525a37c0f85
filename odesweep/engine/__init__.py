"""Models, designs, running chunks of draws, and the HDF5 store."""
