"""The fitting loop of both algorithms. It sees rows only through `data.Data`."""
