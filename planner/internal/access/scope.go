package access

import (
	"context"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"github.com/tinyfib/tinyfib/api"
)

// HandlerOptions are the half of [Guard.API] that needs to see messages: their size, their pace, and their node.
func HandlerOptions() connect.HandlerOption {
	return connect.WithHandlerOptions(
		connect.WithInterceptors(scope{}),
		connect.WithConditionalHandlerOptions(func(spec connect.Spec) []connect.HandlerOption {
			// A limit of 0 would be none.
			return []connect.HandlerOption{connect.WithReadMaxBytes(max(1, rules[spec.Procedure].maxBytes))}
		}))
}

// scope keeps agents and CNI plugins to their own node.
type scope struct{}

func callerOf(ctx context.Context) (caller, error) {
	who, admitted := ctx.Value(callerKey{}).(caller)
	if !admitted {
		return who, refusal(connect.CodePermissionDenied, "the request has passed no guard")
	}
	return who, nil
}

func (c caller) boundToNode() bool { return c.Role.OfNode() }

func (c caller) mayName(node string) error {
	if c.boundToNode() && node != "" && node != c.Name {
		return refusal(connect.CodePermissionDenied, "the certificate of %s is for that node only, and not for %.128q", c.Identity, node)
	}
	return nil
}

func (c caller) narrow(procedure string, request any) (err error) {
	switch message := request.(type) {
	case *api.ListEndpointsRequest:
		err, message.Node = c.mayName(message.GetNode()), c.Name
	case *api.PutEndpointRequest:
		err, message.OnlyNode = c.mayName(message.GetEndpoint().GetNode()), c.Name
	case *api.DeleteEndpointRequest:
		err, message.OnlyNode = c.mayName(message.GetOnlyNode()), c.Name
	default:
		err = refusal(connect.CodePermissionDenied, "%s cannot be kept to one node", procedure)
	}
	return err
}

func (scope) WrapUnary(next connect.UnaryFunc) connect.UnaryFunc {
	return func(ctx context.Context, request connect.AnyRequest) (connect.AnyResponse, error) {
		who, err := callerOf(ctx)
		if err == nil && who.boundToNode() {
			err = who.narrow(request.Spec().Procedure, request.Any())
		}
		if err != nil {
			return nil, err
		}
		return next(ctx, request)
	}
}

func (scope) WrapStreamingClient(next connect.StreamingClientFunc) connect.StreamingClientFunc {
	return next
}

func (scope) WrapStreamingHandler(next connect.StreamingHandlerFunc) connect.StreamingHandlerFunc {
	return func(ctx context.Context, conn connect.StreamingHandlerConn) error {
		who, err := callerOf(ctx)
		if err != nil {
			return err
		}
		silence := time.AfterFunc(helloTime, func() {
			who.dismiss(refusal(connect.CodeDeadlineExceeded, "a stream must begin within %s", helloTime))
		})
		defer silence.Stop()
		return next(ctx, &pacedStream{conn, ctx, who, silence, rate.NewLimiter(messagesPerSecond, messageBurst)})
	}
}

// pacedStream reads no faster than its allowance, so that flow control slows the sender and nothing is lost.
type pacedStream struct {
	connect.StreamingHandlerConn
	ctx     context.Context
	who     caller
	silence *time.Timer
	tokens  *rate.Limiter
}

func (s *pacedStream) Receive(into any) error {
	err := s.StreamingHandlerConn.Receive(into)
	s.silence.Stop()
	if message, fromAgent := into.(*api.AgentMessage); fromAgent && err == nil {
		err = s.who.mayName(message.GetHello().GetNode())
		if err == nil {
			return s.tokens.WaitN(s.ctx, min(messageBurst, 1+proto.Size(message)/messageUnit))
		}
	}
	if err == nil && s.who.boundToNode() && s.Spec().StreamType == connect.StreamTypeServer {
		return s.who.narrow(s.Spec().Procedure, into)
	}
	// The handler may take any error for the end of the stream, and the agent is to learn why.
	if code := connect.CodeOf(err); code == connect.CodePermissionDenied || code == connect.CodeResourceExhausted {
		s.who.dismiss(err)
	}
	return err
}
