# The test appends this to the manual's gRPC sample, which imports `grpc` and `os`.
# ruff: noqa: F821
from grpc_health.v1 import health_pb2, health_pb2_grpc

health_channel = grpc.insecure_channel(os.environ["TENANTRY_GRPC"])
health_request = health_pb2.HealthCheckRequest(service="tenantry.v1.Tokens")
health = health_pb2_grpc.HealthStub(health_channel).Check(health_request)
assert health.status == health_pb2.HealthCheckResponse.SERVING
