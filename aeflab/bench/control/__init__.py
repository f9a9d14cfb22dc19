"""Setting the light, the voltages and the temperature within their limits, and reading the meters."""
