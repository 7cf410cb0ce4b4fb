import com.google.protobuf.Timestamp;
import io.fabroute.v1.CancelCommandRequest;
import io.fabroute.v1.Command;
import io.fabroute.v1.Delivery;
import io.fabroute.v1.ListDeliveriesRequest;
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

/**
 * Asks fabroute for a route, lists the carriers under way, or cancels a command:
 * java [-Dat=TIME] [-Dca=FILE] [-Ddeliveries=true] [-Dcancel=COMMAND_ID] Route ADDRESS ORIGIN DESTINATION
 */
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

  /** The carriers under way. After an error there are none, and the MCS keeps the routes that it has. */
  static List<Delivery> deliveries(ManagedChannel channel, ListDeliveriesRequest request, long millis) {
    try {
      return RoutingServiceGrpc.newBlockingStub(channel)
          .withDeadlineAfter(millis, TimeUnit.MILLISECONDS)
          .listDeliveries(request)
          .getDeliveriesList();
    } catch (StatusRuntimeException error) {
      System.out.println("no deliveries: " + error.getStatus().getCode());
      return List.of();
    }
  }

  /** Whether fabroute has heard of it. It is safe to send it again. */
  static boolean cancel(ManagedChannel channel, CancelCommandRequest request, long millis) {
    try {
      RoutingServiceGrpc.newBlockingStub(channel)
          .withDeadlineAfter(millis, TimeUnit.MILLISECONDS)
          .cancelCommand(request);
      return true;
    } catch (StatusRuntimeException error) {
      System.out.println("not cancelled: " + error.getStatus().getCode());
      return false;
    }
  }

  public static void main(String[] arguments) throws IOException {
    // An MCS that follows the answer leaves setDryRun out.
    SelectRouteRequest.Builder request = SelectRouteRequest.newBuilder().setDryRun(true).setCommand(
        Command.newBuilder().setCommandId("example-1").setOrigin(arguments[1]).setDestination(arguments[2]));
    ListDeliveriesRequest.Builder poll = ListDeliveriesRequest.newBuilder();
    CancelCommandRequest.Builder dropped =
        CancelCommandRequest.newBuilder().setCommandId(System.getProperty("cancel", ""));
    if (System.getProperty("at") != null) {
      Instant at = Instant.parse(System.getProperty("at"));
      Timestamp time = Timestamp.newBuilder().setSeconds(at.getEpochSecond()).setNanos(at.getNano()).build();
      request.setDecisionTime(time);
      poll.setDecisionTime(time);
      dropped.setDecisionTime(time);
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
      long millis = Long.getLong("deadlineMs", 5000);
      if (!dropped.getCommandId().isEmpty() && cancel(channel, dropped.build(), millis)) {
        System.out.println("cancelled: " + dropped.getCommandId());
      }
      if (Boolean.getBoolean("deliveries")) {
        for (Delivery delivery : deliveries(channel, poll.build(), millis)) {
          // To take a reroute, call SelectRoute from where the carrier is, with visited and current_route.
          System.out.println("delivery: " + delivery.getCommandId() + " at " + delivery.getRoute().getNodes(0)
              + (delivery.getLate() ? " late" : "") + (delivery.hasReroute() ? " reroute" : ""));
        }
      }
      Optional<List<String>> nodes = advice(channel, request.build(), millis);
      System.out.println("route: " + nodes.map(path -> String.join(" > ", path)).orElse("the MCS's own"));
    } finally {
      channel.shutdownNow();
    }
  }
}
