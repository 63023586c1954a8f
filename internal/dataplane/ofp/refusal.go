package ofp

import "fmt"

// Refusal is an error that a switch sends.
type Refusal struct{ Type, Code uint16 }

// ErrTableFull is the refusal of a flow for which there is no room.
var ErrTableFull = Refusal{Type: 5, Code: 1}

var refusals = map[Refusal]string{
	ErrTableFull: "its table is full: give the switch its true table size in the fabric file",
	{1, 5}:       "this controller has no permission",
	{1, 10}:      "another controller is its master",
	{2, 4}:       "it cannot output to that port",
	{4, 3}:       "it cannot mask a MAC in that way",
	{4, 6}:       "its table 0 cannot match one of the fields",
	{4, 8}:       "it cannot mask a field in that way",
	{5, 4}:       "its table 0 is read-only",
}

var refusalKinds = map[uint16]string{1: "request", 2: "action", 3: "instruction", 4: "match", 5: "flow", 7: "port setting", 0xffff: "bundle"}

func (r Refusal) Error() string {
	text := fmt.Sprintf("the switch refuses with OpenFlow error type %d, code %d", r.Type, r.Code)
	if why, known := refusals[r]; known {
		return text + ": " + why
	}
	if what, known := refusalKinds[r.Type]; known {
		return text + ": it does not accept the " + what + ", and its log may say why"
	}
	return text
}
