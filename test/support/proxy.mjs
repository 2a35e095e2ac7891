import { once } from 'node:events';
import { connect, createServer } from 'node:net';

/** Stands between a client and a server on loopback, and spoils their traffic on request. */
export async function startProxy(targetPort) {
  const pipes = new Set();
  const proxy = {
    targetPort,
    /** For command connections: 'pass', 'hold' (until `release`) or 'swallow'. */
    requests: 'pass',
    replies: 'pass',
    /** The same, for what a subscriber is sent. */
    notices: 'pass',
    /** Milliseconds that all that passes is held up, in each direction. */
    delay: 0,
    refuses: false,
    held: [],
    onRequest: undefined,
    /** Changes the text of the server's replies. */
    rewrite: undefined,
    /** Sends text to each command connection, as if from the server. */
    inject(text) {
      for (const pipe of pipes) if (!pipe.isSubscriber) pipe.client.write(text);
    },
    release() {
      proxy.requests = proxy.replies = proxy.notices = 'pass';
      for (const send of proxy.held.splice(0)) send();
    },
    /** Whether the server has sent something since the last request on each connection. */
    isAnswered: () => [...pipes].every(({ owesReply }) => !owesReply),
    cut(which = () => true) {
      for (const pipe of pipes) if (which(pipe)) pipe.close();
    },
    async stop() {
      proxy.cut();
      await new Promise((resolve) => server.close(resolve));
    },
  };
  const forward = (mode, socket, chunk) => {
    if (mode === 'pass' && proxy.delay > 0) setTimeout(() => socket.write(chunk), proxy.delay);
    else if (mode === 'pass') socket.write(chunk);
    else if (mode === 'hold') proxy.held.push(() => socket.write(chunk));
  };
  const server = createServer({ noDelay: true }, (client) => {
    if (proxy.refuses) return void client.destroy();
    const upstream = connect({ port: proxy.targetPort, host: '127.0.0.1', noDelay: true });
    const pipe = {
      client,
      isSubscriber: false,
      close() {
        pipes.delete(pipe);
        client.destroy();
        upstream.destroy();
      },
    };
    pipes.add(pipe);
    client.on('data', (chunk) => {
      pipe.isSubscriber ||= chunk.includes('\r\nsubscribe\r\n');
      pipe.owesReply = true;
      if (!pipe.isSubscriber) proxy.onRequest?.(chunk);
      forward(pipe.isSubscriber ? 'pass' : proxy.requests, upstream, chunk);
    });
    upstream.on('data', (chunk) => {
      pipe.owesReply = false;
      if (proxy.rewrite) chunk = Buffer.from(proxy.rewrite(chunk.toString('latin1')), 'latin1');
      forward(pipe.isSubscriber ? proxy.notices : proxy.replies, client, chunk);
    });
    for (const socket of [client, upstream])
      socket.on('error', () => {}).on('close', () => pipe.close());
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  proxy.port = server.address().port;
  proxy.url = `redis://127.0.0.1:${proxy.port}`;
  return proxy;
}
