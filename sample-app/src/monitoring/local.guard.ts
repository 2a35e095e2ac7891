import { Injectable, type CanActivate, type ExecutionContext } from '@nestjs/common';
import type { Request } from 'express';

/** Lets in only a browser on this machine. A real app would ask who its user is. */
@Injectable()
export class LocalGuard implements CanActivate {
  canActivate(context: ExecutionContext): boolean {
    const { socket, hostname } = context.switchToHttp().getRequest<Request>();
    const isLoopback = /^(::1$|(::ffff:)?127\.)/.test(socket.remoteAddress ?? '');
    return isLoopback && ['localhost', '127.0.0.1', '[::1]'].includes(hostname);
  }
}
