// Package unionfind keeps disjoint sets of small integers.
package unionfind

// Forest holds each member's parent. A root is its own, and stands for its set.
type Forest[T ~int | ~int32] []T

// New returns the members 0 to size-1, each in a set of its own.
func New[T ~int | ~int32](size int) Forest[T] {
	f := make(Forest[T], size)
	for member := range f {
		f[member] = T(member)
	}
	return f
}

// Root returns the member that stands for another's set.
func (f Forest[T]) Root(member T) T {
	for f[member] != member {
		f[member] = f[f[member]]
		member = f[member]
	}
	return member
}

// Join puts a's set under b's root, and reports whether the two were apart.
func (f Forest[T]) Join(a, b T) bool {
	a, b = f.Root(a), f.Root(b)
	f[a] = b
	return a != b
}
