package rpc

import "time"

// SurveyFeature is among the features of an agent that answers a SurveyRequest.
const SurveyFeature = "survey"

// Limits of a survey, which keep an agent's answer within the size of a message.
const (
	LongestSurvey = 5 * time.Minute
	// MostSurveyed is of the interfaces of one node.
	MostSurveyed = 256
)
