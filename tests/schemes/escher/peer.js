// npm's escher-auth as client and server. Usage: node peer.js MODULE CONFIG_JSON serve | send REQUESTS_JSON
const http = require("http");
const [modulePath, config, role, requests] = process.argv.slice(2);
const escher = new (require(modulePath))(JSON.parse(config));

function serve() {
  const server = http.createServer(async (request, response) => {
    const body = Buffer.concat(await request.toArray());
    const headers = Object.entries(request.headers);
    try {
      response.end(escher.authenticate({ method: request.method, url: request.url, headers, body }, () => "s3cret"));
    } catch (error) {
      response.writeHead(401).end(error.message);
    }
  });
  server.listen(0, "127.0.0.1", () => console.log(server.address().port));
  process.stdin.on("end", () => process.exit()).resume();
}

function status(url, options, body) {
  return new Promise((done) => http.request(url, options, (reply) => done(reply.resume().statusCode)).end(body));
}

async function send() {
  for (const [base, url, body] of JSON.parse(requests)) {
    const headers = [["Host", new URL(base).host], ["Content-Type", "text/plain"]];
    const signed = escher.signRequest({ method: "POST", url, headers }, body, ["content-type"]);
    console.log(await status(base + url, { method: "POST", headers: Object.fromEntries(signed.headers) }, body));
    console.log(await status(escher.preSignUrl(base + url, 60), {}));
  }
}

({ serve, send })[role]();
