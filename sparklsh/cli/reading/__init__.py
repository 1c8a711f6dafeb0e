"""Read the files that users bring.

`table` opens any input: `listing` finds its files, and a module for each format reads them.
`columns` then finds what each column holds, and `roles` chooses the features among them.
"""
