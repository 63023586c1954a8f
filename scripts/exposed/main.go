// Command exposed lists what other modules can use of the internal types that show through a module's public packages,
// as aliases, fields or results. It names no internal package, so a type that moves keeps its lines.
//
// It reads the output of `go list -export -f '{{.ImportPath}} {{.Export}}'` for the public packages.
package main

import (
	"bufio"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"log"
	"os"
	"strings"
)

func main() {
	exportData := map[string]string{}
	lines := bufio.NewScanner(os.Stdin)
	for lines.Scan() {
		path, file, _ := strings.Cut(lines.Text(), " ")
		exportData[path] = file
	}
	if err := lines.Err(); err != nil {
		log.Fatal(err)
	}
	packages := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exportData[path]) })
	for path := range exportData {
		pkg, err := packages.Import(path)
		if err != nil {
			log.Fatal(err)
		}
		w := walker{public: pkg, seen: map[types.Type]bool{}}
		for _, name := range pkg.Scope().Names() {
			if token.IsExported(name) {
				w.visit(pkg.Scope().Lookup(name).Type())
			}
		}
	}
}

// walker visits all types that can be reached from one public package.
type walker struct {
	public *types.Package
	seen   map[types.Type]bool
}

func (w walker) visit(t types.Type) {
	if w.seen[t] {
		return
	}
	w.seen[t] = true
	switch t := types.Unalias(t).(type) {
	case *types.Named:
		for argument := range t.TypeArgs().Types() {
			w.visit(argument)
		}
		if pkg := t.Obj().Pkg(); pkg == w.public || isInternal(pkg) {
			w.visitNamed(t)
		}
	case *types.Map:
		w.visit(t.Key())
		w.visit(t.Elem())
	case interface{ Elem() types.Type }:
		w.visit(t.Elem())
	case *types.Signature:
		w.visit(t.Params())
		w.visit(t.Results())
	case *types.Tuple:
		for variable := range t.Variables() {
			w.visit(variable.Type())
		}
	case *types.Struct:
		for field := range t.Fields() {
			if field.Exported() || field.Embedded() {
				w.visit(field.Type())
			}
		}
	case *types.Interface:
		for method := range t.Methods() {
			w.visit(method.Type())
		}
	}
}

func (w walker) visitNamed(t *types.Named) {
	w.visit(t.Underlying())
	for _, receiver := range []types.Type{t, types.NewPointer(t)} {
		for selection := range types.NewMethodSet(receiver).Methods() {
			if method := selection.Obj(); method.Exported() {
				w.visit(method.Type())
				w.print(t, "the method (%s).%s %s", spell(receiver), method.Name(), spell(method.Type()))
			}
		}
	}
	if types.Comparable(t) {
		w.print(t, "== on %s", spell(t))
	}
	structure, isStruct := t.Underlying().(*types.Struct)
	if !isStruct {
		w.print(t, "the type %s %s", spell(t), spell(t.Underlying()))
		return
	}
	for field := range structure.Fields() {
		if field.Exported() {
			w.print(t, "the field %s.%s %s", spell(t), field.Name(), spell(field.Type()))
		}
	}
}

// print leaves the public package's own types to apidiff.
func (w walker) print(owner *types.Named, format string, words ...any) {
	if isInternal(owner.Obj().Pkg()) {
		fmt.Printf("%s: %s\n", w.public.Name(), fmt.Sprintf(format, words...))
	}
}

func isInternal(pkg *types.Package) bool {
	return pkg != nil && strings.Contains(pkg.Path()+"/", "/internal/")
}

// spell writes a type without the names of internal packages, and a function without those of its parameters.
func spell(t types.Type) string {
	if signature, isFunc := t.(*types.Signature); isFunc {
		t = types.NewSignatureType(nil, nil, nil, unnamed(signature.Params()), unnamed(signature.Results()), signature.Variadic())
	}
	return types.TypeString(t, func(pkg *types.Package) string {
		if isInternal(pkg) {
			return ""
		}
		return pkg.Name()
	})
}

func unnamed(tuple *types.Tuple) *types.Tuple {
	var variables []*types.Var
	for variable := range tuple.Variables() {
		variables = append(variables, types.NewParam(token.NoPos, nil, "", variable.Type()))
	}
	return types.NewTuple(variables...)
}
