"""The gallery. Each module runs alone, and has `main(nodes)`, which returns figures by name."""
