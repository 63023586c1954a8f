package rpc

// LiveTraceFeature is among the features of an agent that answers a LiveTraceRequest.
const LiveTraceFeature = "live-trace"
