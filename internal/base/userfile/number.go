package userfile

import (
	"math"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

// ParseNumber accepts finite numbers only.
func ParseNumber(text string) (float64, bool) {
	x, err := strconv.ParseFloat(text, 64)
	return x, err == nil && !math.IsNaN(x) && !math.IsInf(x, 0)
}

var (
	// eitherWay matches 1,234 and 1.234, whose mark may be a decimal mark or set off thousands.
	eitherWay    = lazy.Regexp(`^[-+]?[1-9]\d{0,2}[.,]\d{3}$`)
	pointGrouped = lazy.Regexp(`^[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d+)?$`)
	commaGrouped = lazy.Regexp(`^[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?$`)
)

// usesDecimalComma is for a number that does not match eitherWay.
func usesDecimalComma(cell string) bool {
	return pointGrouped().MatchString(cell) || strings.Contains(cell, ",") && !commaGrouped().MatchString(cell)
}

func (t *Table) noteDecimalMark(column int, cell string) {
	if !strings.ContainsAny(cell, ".,") || eitherWay().MatchString(cell) {
		return
	}
	if usesDecimalComma(cell) {
		t.decimalComma[column] = true
	} else {
		t.decimalPoint[column] = true
	}
}

// Number reads a cell as a finite number, with a decimal point or a decimal comma. A value such as
// 1,234 follows the rest of its column, and is refused if that does not settle it.
func (t *Table) Number(row Row, column int) (float64, error) {
	cell, name := row.Cells[column], t.columns[column].Names[0]
	comma := usesDecimalComma(cell)
	if eitherWay().MatchString(cell) {
		comma = t.decimalComma[column]
		// Semicolons are how spreadsheets save where the point sets off thousands.
		plain := !comma && t.separator != ';' && strings.Contains(cell, ".")
		if comma == t.decimalPoint[column] && !plain {
			return 0, t.file.Errorf(row.Line, "%s %s can be read in two ways: write %s or %s0", name, cell,
				strings.NewReplacer(",", "", ".", "").Replace(cell), cell)
		}
	}
	text := cell
	switch {
	case comma && pointGrouped().MatchString(cell):
		text = strings.Replace(strings.ReplaceAll(cell, ".", ""), ",", ".", 1)
	case comma:
		text = strings.Replace(cell, ",", ".", 1)
	case commaGrouped().MatchString(cell):
		text = strings.ReplaceAll(cell, ",", "")
	}
	x, ok := ParseNumber(text)
	if !ok {
		return 0, t.file.Errorf(row.Line, "%s is %.40q: give a plain number, without a unit", name, cell)
	}
	return x, nil
}
