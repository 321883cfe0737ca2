"""What `nearcast forecast` gives: the list, what it is worth, and its forms for people and programs."""
