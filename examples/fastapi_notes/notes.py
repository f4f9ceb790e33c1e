"""A FastAPI application whose notes are on the record. A header stands in for real authentication."""

import os
from contextlib import asynccontextmanager
from typing import Annotated

from fastapi import Body, Depends, FastAPI, Header, HTTPException, Request
from sqlalchemy import delete, update
from sqlalchemy.ext.asyncio import AsyncSession, create_async_engine
from sqlalchemy.orm import DeclarativeBase, Mapped, mapped_column

from tallystick.integrations.asgi import AuditMiddleware
from tallystick.integrations.sqlalchemy import record, track

url = os.environ.get("APP_DATABASE", "sqlite:///notes.db")
engine = create_async_engine(url.replace("sqlite:", "sqlite+aiosqlite:").replace("postgresql:", "postgresql+asyncpg:"))


class Base(DeclarativeBase):
    pass


@track(group="team")
class Note(Base):
    __tablename__ = "notes"

    id: Mapped[int] = mapped_column(primary_key=True)
    team: Mapped[str]
    text: Mapped[str]
    is_archived: Mapped[bool] = mapped_column(default=False)


@asynccontextmanager
async def lifespan(app):
    async with engine.begin() as connection:
        await connection.run_sync(Base.metadata.create_all)  # This installs the triggers too.
    yield
    await engine.dispose()


def authenticate(request: Request, x_user: Annotated[str, Header()]):
    request.state.actor = {"id": x_user}


app = FastAPI(lifespan=lifespan, dependencies=[Depends(authenticate)])
app.add_middleware(AuditMiddleware)


@app.post("/teams/{team}/notes", status_code=201)
async def write(team: str, text: Annotated[str, Body(embed=True)]):
    async with AsyncSession(engine) as session, session.begin():
        session.add(note := Note(team=team, text=text))
        await session.flush()
        record(session, "note.share", target={"type": "note", "id": note.id}, group=team)
        if not text:
            raise HTTPException(400, "A note needs text.")  # The rollback takes both events with it.
        return {"id": note.id}


@app.post("/teams/{team}/archive")
async def archive(team: str):
    async with engine.begin() as connection:
        await connection.execute(update(Note).where(Note.team == team).values(is_archived=True))


@app.delete("/teams/{team}/archive")
async def empty_archive(team: str):
    async with engine.begin() as connection:
        await connection.execute(delete(Note).where(Note.team == team, Note.is_archived))
