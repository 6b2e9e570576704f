"""One view for each kind of result, which the terminal and the HTML report both render."""
