package datapath

import (
	"math/bits"
	"slices"

	"github.com/tinyfib/tinyfib/flow"
)

// walked lists the tables that the program runs, by their number in enum stage of tables.h.
var walked = slices.DeleteFunc(flow.Tables(), func(spec flow.TableSpec) bool { return spec.FastPath == flow.NotRun })

func stageOf(table flow.Table) (_ fastpathStage, isWalked bool) {
	at := slices.IndexFunc(walked, func(spec flow.TableSpec) bool { return spec.Table == table })
	return fastpathStage(at), at >= 0
}

// sharedStage is a table of which all ports have one copy: a hash of the rules that test its key, and then the rest.
//
// A key has up to three words. The fields of up to 32 bits share the first, in whole bytes, with the last field
// lowest. A MAC then takes a word, and an address two. walk.h makes the same words of a frame.
type sharedStage struct {
	flow.TableSpec
	stage  fastpathStage
	places []keyPlace
	words  int
}

type keyPlace struct {
	field       flow.Field
	word, shift int
}

// sharedStages are all but the three tables that have a layout of their own: see ports.go and policy.go.
var sharedStages = func() (all []sharedStage) {
	for stage, spec := range walked {
		if spec.Table != flow.TableForward && spec.Table != flow.TableAdmit && spec.Table != flow.TablePolicy {
			all = append(all, newSharedStage(spec, fastpathStage(stage)))
		}
	}
	return all
}()

func width(field flow.Field) int {
	all := flow.Is(field, 0).Mask
	return bits.OnesCount64(all.Hi) + bits.OnesCount64(all.Lo)
}

func newSharedStage(spec flow.TableSpec, stage fastpathStage) sharedStage {
	s, shift := sharedStage{TableSpec: spec, stage: stage}, 0
	for _, field := range slices.Backward(spec.Key) {
		if width(field) <= 32 {
			s.places = append(s.places, keyPlace{field: field, shift: shift})
			s.words = 1
			shift += (width(field) + 7) &^ 7
		}
	}
	for _, field := range spec.Key {
		if width(field) > 32 {
			s.words += (width(field) + 63) / 64
			s.places = append(s.places, keyPlace{field: field, word: s.words - 1})
		}
	}
	return s
}

// exactKey returns the key of the frames that a match takes, if they all have one and no others have it.
func (s sharedStage) exactKey(match flow.Match, labelMask uint64) (key [3]uint64, ok bool) {
	tested := 0
	for _, cond := range match {
		field := cond.Field
		if field == flow.ARPOp && slices.Contains(s.Key, flow.IPProto) {
			field = flow.ICMPType
			tested++ // for the protocol, which is 0
		}
		at := slices.IndexFunc(s.places, func(place keyPlace) bool { return place.field == field })
		testsKeyBits := cond.Exact()
		if s.MaskedKey {
			testsKeyBits = cond.Mask.Lo == labelMask
		}
		if at < 0 || !testsKeyBits {
			return key, false
		}
		place := s.places[at]
		key[place.word] |= cond.Value.Lo << place.shift
		if cond.Value.Hi != 0 {
			key[place.word-1] = cond.Value.Hi
		}
		tested++
	}
	return key, tested > 0 && tested == len(s.Key)
}

// keyPattern is the inverse of [sharedStage.exactKey].
func (s sharedStage) keyPattern(key [3]uint64, labelMask uint64) (p pattern) {
	for _, place := range s.places {
		cond := flow.Is(place.field, 0)
		if s.MaskedKey {
			cond.Mask.Lo = labelMask
		}
		cond.Value.Lo = key[place.word] >> place.shift & cond.Mask.Lo
		if cond.Mask.Hi != 0 {
			cond.Value.Hi = key[place.word-1]
		}
		ofARP := place.field == flow.IPProto && cond.Value.Lo == 0 && slices.Contains(s.Key, flow.ICMPType)
		if !ofARP {
			p.set(cond)
		}
	}
	return p
}
