import com.google.protobuf.Timestamp;
import io.fabroute.v1.Command;
import io.fabroute.v1.RoutingServiceGrpc;
import io.fabroute.v1.SelectRouteRequest;
import io.fabroute.v1.SelectRouteResponse;
import io.grpc.ChannelCredentials;
import io.grpc.Grpc;
import io.grpc.InsecureChannelCredentials;
import io.grpc.ManagedChannel;
import io.grpc.StatusRuntimeException;
import io.grpc.TlsChannelCredentials;
import java.io.File;
import java.io.IOException;
import java.time.Instant;
import java.util.List;
import java.util.Optional;
import java.util.concurrent.TimeUnit;

/** Asks fabroute for one carrier's route: java [-Dat=TIME] [-Dca=FILE] Route ADDRESS ORIGIN DESTINATION */
public final class Route {
  /** The nodes to follow, or nothing where the MCS should route the carrier itself. */
  static Optional<List<String>> advice(ManagedChannel channel, SelectRouteRequest request, long millis) {
    SelectRouteResponse answer;
    try {
      // A deadline is a point in time, so it is set anew for each call.
      answer = RoutingServiceGrpc.newBlockingStub(channel)
          .withDeadlineAfter(millis, TimeUnit.MILLISECONDS)
          .selectRoute(request);
    } catch (StatusRuntimeException error) {
      System.out.println("no answer: " + error.getStatus().getCode());
      return Optional.empty();
    }
    if (!answer.hasSelected()) {
      System.out.println("fallback: " + answer.getFallbackReason());
      return Optional.empty();
    }
    return Optional.of(answer.getSelected().getPath().getNodesList());
  }

  public static void main(String[] arguments) throws IOException {
    // An MCS that follows the answer leaves setDryRun out.
    SelectRouteRequest.Builder request = SelectRouteRequest.newBuilder().setDryRun(true).setCommand(
        Command.newBuilder().setCommandId("example-1").setOrigin(arguments[1]).setDestination(arguments[2]));
    if (System.getProperty("at") != null) {
      Instant at = Instant.parse(System.getProperty("at"));
      request.setDecisionTime(Timestamp.newBuilder().setSeconds(at.getEpochSecond()).setNanos(at.getNano()));
    }

    // An MCS opens one channel and keeps it.
    ChannelCredentials credentials = System.getProperty("ca") == null
        ? InsecureChannelCredentials.create()
        : TlsChannelCredentials.newBuilder().trustManager(new File(System.getProperty("ca"))).build();
    ManagedChannel channel = Grpc.newChannelBuilder(arguments[0], credentials)
        .keepAliveTime(10, TimeUnit.SECONDS)
        .keepAliveTimeout(2, TimeUnit.SECONDS)
        .keepAliveWithoutCalls(true)
        .build();
    try {
      // A cold JVM's first call also loads classes and connects. Once warm, 200 ms is plenty.
      Optional<List<String>> nodes = advice(channel, request.build(), Long.getLong("deadlineMs", 5000));
      System.out.println("route: " + nodes.map(path -> String.join(" > ", path)).orElse("the MCS's own"));
    } finally {
      channel.shutdownNow();
    }
  }
}
