// Builds a gRPC ValidateToken request by hand, since h2load sends a body as raw bytes.
const http2 = require("node:http2");

const FRAME_HEADER_LENGTH = 5;
// The protobuf encoding of the response's first field when it is true.
const TOKEN_IS_VALID = Buffer.from([0x08, 0x01]);

function varint(number) {
  const bytes = [];
  for (; number >= 0x80; number >>= 7) bytes.push((number & 0x7f) | 0x80);
  return Buffer.from([...bytes, number]);
}

// A protobuf field of the type string.
function stringField(fieldNumber, text) {
  const lengthDelimited = 2;
  const bytes = Buffer.from(text);
  return Buffer.concat([varint((fieldNumber << 3) | lengthDelimited), varint(bytes.length), bytes]);
}

// A gRPC frame has a byte that says whether it is compressed, and then the message's length.
function frame(message) {
  const header = Buffer.alloc(FRAME_HEADER_LENGTH);
  header.writeUInt32BE(message.length, 1);
  return Buffer.concat([header, message]);
}

async function call({ url, headers, body }) {
  const session = http2.connect(url);
  const stream = session.request({ ...headers, ":method": "POST", ":path": new URL(url).pathname });
  stream.end(body);
  const response = Buffer.concat(await stream.toArray());
  session.close();
  return response;
}

// Returns the request in the form that load.cjs takes, after checking that the token is accepted.
async function validateTokenRequest(grpcUrl, token, audience) {
  const request = {
    url: `${grpcUrl}/tenantry.v1.Tokens/ValidateToken`,
    headers: { "content-type": "application/grpc", te: "trailers" },
    body: frame(Buffer.concat([stringField(1, token), stringField(2, audience)])),
  };
  const response = await call(request);
  const message = response.subarray(FRAME_HEADER_LENGTH);
  if (!message.subarray(0, TOKEN_IS_VALID.length).equals(TOKEN_IS_VALID)) {
    throw new Error(`${request.url} rejects the token`);
  }
  // gRPC always answers with the HTTP status 200, even for an error.
  return { ...request, expect: { status: 200, rejectsWith200: true, bodyLength: response.length } };
}

module.exports = { validateTokenRequest };
