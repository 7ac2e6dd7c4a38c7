"""The way from a public function down to the solvers. docs/architecture.md has the map."""
