import {
  createParamDecorator,
  Injectable,
  UnauthorizedException,
  type CanActivate,
  type ExecutionContext,
} from '@nestjs/common';
import type { Request } from 'express';
import { AccountsService } from './accounts.service.js';

const requestOf = (context: ExecutionContext): Request & { user?: string } =>
  context.switchToHttp().getRequest();

export const User = createParamDecorator((_data: unknown, context) => requestOf(context).user);

@Injectable()
export class PasswordGuard implements CanActivate {
  constructor(private readonly accounts: AccountsService) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const request = requestOf(context);
    const { user, password } = { ...(request.body as Record<string, unknown>) };
    if (
      typeof user !== 'string' ||
      typeof password !== 'string' ||
      !(await this.accounts.checkPassword(user, password))
    ) {
      throw new UnauthorizedException('Wrong user or password.');
    }
    request.user = user;
    return true;
  }
}

@Injectable()
export class TokenGuard implements CanActivate {
  constructor(private readonly accounts: AccountsService) {}

  async canActivate(context: ExecutionContext): Promise<boolean> {
    const request = requestOf(context);
    request.user = await this.accounts.userOf(
      request.headers.authorization?.replace(/^Bearer /, '') ?? '',
    );
    if (!request.user)
      throw new UnauthorizedException('Send the token from POST /login as a bearer token.');
    return true;
  }
}
