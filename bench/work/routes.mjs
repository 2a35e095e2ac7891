import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { rate } from './common.mjs';

const CONNECTIONS = 32;
const REQUEST = Buffer.from('GET /product HTTP/1.1\r\nHost: localhost\r\n\r\n');

/** Requests a second from this process to an Express app in another, on loopback. */
export async function route(subject) {
  // It exits when this process does.
  const server = fork(new URL('route-server.mjs', import.meta.url), [subject], { execArgv: [] });
  const [port] = await once(server, 'message');
  const idle = Array.from({ length: CONNECTIONS }, () =>
    connect({ port, host: '127.0.0.1', noDelay: true }),
  );
  const request = async () => {
    const socket = idle.pop();
    socket.write(REQUEST);
    const [reply] = await once(socket, 'data');
    if (reply.toString('latin1', 9, 12) !== '200' || reply.at(-1) !== 0x7d)
      throw new Error(`bad reply: ${reply}`);
    idle.push(socket);
  };
  return rate(request, { lanes: CONNECTIONS, chunk: 1, round: 800 });
}
