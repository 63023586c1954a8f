// Package wildcard routes flows through switches with small tables, after MINNIE (Rifai and others).
// Each flow takes the lightest path by link load and table use, and gets an exact rule wherever the
// table does not already send it that way. A table that fills up is compressed into wildcard and prefix
// rules that keep every flow on its path. See docs/wildcard-routing.md.
package wildcard
