package internal_test

import (
	"go/ast"
	"go/parser"
	"go/token"
	"path/filepath"
	"testing"

	"github.com/tinyfib/tinyfib/internal/testutil/testenv"
)

// headerStatement returns what an if or a switch runs before its condition, or nil.
func headerStatement(node ast.Node) ast.Stmt {
	switch node := node.(type) {
	case *ast.IfStmt:
		return node.Init
	case *ast.SwitchStmt:
		return node.Init
	case *ast.TypeSwitchStmt:
		return node.Init
	}
	return nil
}

// What `if x := f(); ...` declares ends with the statement. What `if x = f(); ...` writes outlives it, and is easy to miss.
func TestHeadersOnlyDeclare(t *testing.T) {
	declarations := 0
	for _, name := range testenv.GoFiles(t, testenv.Root()) {
		positions := token.NewFileSet()
		file, err := parser.ParseFile(positions, filepath.Join(testenv.Root(), name), nil, parser.ParseComments|parser.SkipObjectResolution)
		testenv.Check(t, err)
		if ast.IsGenerated(file) {
			continue
		}
		for node := range ast.Preorder(file) {
			statement := headerStatement(node)
			if assignment, ok := statement.(*ast.AssignStmt); ok && assignment.Tok == token.DEFINE {
				declarations++
			} else if statement != nil {
				t.Errorf("%s:%d: a statement hides in the header: give it a line of its own", name, positions.Position(statement.Pos()).Line)
			}
		}
	}
	if declarations == 0 {
		t.Error("no header declares anything, so the sources were not read")
	}
}
