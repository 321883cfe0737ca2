"""What `nearcast demand` prints and writes."""
