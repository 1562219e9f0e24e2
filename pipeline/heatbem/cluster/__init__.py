"""Where graphs run: in this process, or on a Dask cluster that heatbem starts or joins."""
