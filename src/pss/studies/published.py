"""The figures that Yoon, Kim, Jung and Ahn print, by case and quantity."""

_METHODS = ("rank PSS", "rank CDE", "rank MgCov", "rank PerPCA", "indices found")

_ROWS = {
    ("top", 200): (4.58, 1.93, 9.96, 13.1, 4.55),
    ("top", 1000): (4.85, 1.86, 10.5, 12.3, 4.84),
    ("top_overlap", 200): (4.65, 1.92, 10.0, 13.6, 4.61),
    ("top_overlap", 1000): (4.89, 1.77, 10.6, 13.4, 4.89),
    ("mixed", 200): (3.02, 0.12, 12.1, 13.6, 2.43),
    ("mixed", 1000): (4.96, 0.03, 13.0, 11.7, 4.95),
    ("mixed_overlap", 200): (3.07, 0.74, 11.8, 14.0, 2.51),
    ("mixed_overlap", 1000): (4.93, 0.36, 12.8, 13.6, 4.88),
    ("nothing_shared", 200): (0.0, 0.0, 7.51, 15.0),
    ("nothing_shared", 500): (0.0, 0.0, 7.85, 15.0),
    ("nothing_shared", 1000): (0.01, 0.0, 7.97, 15.0),
    ("all_shared", 200): (3.78, 0.07, 5.0, 15.0),
    ("all_shared", 500): (4.62, 0.0, 5.0, 15.0),
    ("all_shared", 1000): (4.99, 0.52, 5.0, 15.0),
}

PUBLISHED: dict[tuple[str, str], float] = {
    (f"{name}, p={p}", quantity): value
    for (name, p), row in _ROWS.items()
    for quantity, value in zip(_METHODS, row, strict=False)
} | {
    ("m=5", "exact rank"): 0.97,
    ("m=10", "exact rank"): 1.0,
    ("m=20", "exact rank"): 1.0,
    ("m=20", "exact target set"): 0.99,
    ("m=20", "exact background set"): 1.0,
}
