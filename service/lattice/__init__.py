"""Files and output for the models of counts by area."""
