"""Wire formats that both sending and receiving use."""
