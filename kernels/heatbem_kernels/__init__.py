"""Mathematics on arrays. Nothing here is public, and nothing knows of Dask, Zarr or files."""
