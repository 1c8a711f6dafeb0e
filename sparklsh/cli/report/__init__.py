"""Write the HTML reports and the printed table. This runs on the driver only."""
