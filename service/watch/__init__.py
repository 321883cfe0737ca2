"""`nearcast watch`: keeps a worker current from a file or a folder of exports."""
