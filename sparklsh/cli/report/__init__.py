"""The HTML report and the printed table. Matplotlib is imported here, on the driver, only."""
