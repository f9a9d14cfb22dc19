"""A run's data for other tools: pandas, xarray, CSV, MATLAB and NetCDF."""
