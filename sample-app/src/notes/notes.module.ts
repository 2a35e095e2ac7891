import {
  BadRequestException,
  Body,
  Controller,
  Get,
  Module,
  NotFoundException,
  Param,
  ParseIntPipe,
  Put,
} from '@nestjs/common';
import { Cached } from 'nestjs-hybrid-cache';
import { NotesService, type Note } from './notes.service.js';

@Controller('notes')
class NotesController {
  constructor(private readonly notes: NotesService) {}

  @Get(':id')
  @Cached({ track: true })
  async find(@Param('id', ParseIntPipe) id: number): Promise<Note> {
    const note = Number.isSafeInteger(id) && (await this.notes.find(id));
    if (!note) throw new NotFoundException();
    return note;
  }

  @Put(':id')
  async save(@Param('id', ParseIntPipe) id: number, @Body('text') text: unknown): Promise<void> {
    if (!Number.isSafeInteger(id)) throw new NotFoundException();
    if (typeof text !== 'string') throw new BadRequestException('Send the note as `text`.');
    await this.notes.save(id, text);
  }
}

@Module({ controllers: [NotesController], providers: [NotesService] })
export class NotesModule {}
