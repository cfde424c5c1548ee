"""Arrays in, arrays out. Nothing here knows a method, a file or a framework."""
