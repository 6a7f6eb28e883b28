"""Network clients that both sending and receiving use."""
